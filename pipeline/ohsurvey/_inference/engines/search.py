"""Find each rung's modes from those of its neighbours. Nothing here is random."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ohsurvey._inference.engines.starts import nudges, removals, shoulders, splits
from ohsurvey._inference.problem import MAX_STEPS, NULL, Mode, Peak, Problem
from ohsurvey._model.kernels.arrays import CENTRE
from ohsurvey._sightline import Array

MAX_MODES = 5  # kept for each rung
DEPTH = 12.0  # modes with this much less ln mass than the best are dropped
RIVAL_DEPTH = 6.0  # modes this near the best also seed the next rung
BEAM = 2  # the most modes of one rung that seed the next
CONTENDING = 8.0  # a rung whose best mode is this near the best of all may be accepted
TOLERATED_LOSS = 1.0  # the search goes on past a rung that loses less ln mass than this
REAL_GAIN = 0.5  # in ln mass; less is the same mode, found again
OBVIOUS = 200.0  # a fall in χ² that no split of another component could rival
STRONG = 100.0  # (S/N)² from which two components of opposite sign count as cancelling
PEAKS_TRIED = 4  # of a residual, as places for a new component
WEAKEST_PEAK = 0.3  # of the best one's fall in χ²
SCOUT_STEPS = 10  # taken from every start, to see which show promise
MAX_ASCENTS = 6  # starts that are followed to the top, in one go
# A start still this far below the best after scouting is given up. In a blend, one that has to
# follow a curved ridge can lag by 20 and still end on top.
SCOUT_DEPTH = 25.0
SCOUT_SHARE = 0.02  # of the rung's whole gain is added to that, since strong lines converge slowly
# Two models are one mode if they differ by less than these in ln density, and in distance² (σ²).
SAME_HEIGHT, SAME_PLACE = 2.0, 2.0
HIGHER = 0.1  # in ln density; ten times the tolerance of `maximise`


class Search:
    """The best modes known for each number of components, in order of mass."""

    def __init__(self, problem: Problem, cancelling: float = 0.0) -> None:
        self.problem, self._cancelling = problem, cancelling
        self._modes: dict[int, list[Mode]] = {0: [NULL]}
        self._uncancelled: dict[int, Mode] = {}  # of rungs whose best mode cancels
        self._grown: set[bytes] = set()
        self._pruned: set[bytes] = set()
        self._shaken: set[bytes] = set()

    def modes(self, count: int) -> list[Mode]:
        """The modes with this many components."""
        for lower in range(count):
            if lower + 1 not in self._modes:
                self._grow(lower)
        return self._modes[count]

    def merit(self, count: int) -> float:
        """That of a rung's best mode, or −inf if the search saw no reason to go so far."""
        return self._modes[count][0].merit if self._modes.get(count) else -np.inf

    def best(self) -> Mode:
        """The mode of most merit in any rung."""
        return self._modes[max(self._modes, key=self.merit)][0]

    def allows(self, thetas: Array) -> np.ndarray:
        """Which models of one rung are not of the cancelling kind that its best mode rules out."""
        if self._cancelling and not self.modes(thetas.shape[1] // self.problem.size)[0].handicap:
            return ~_cancel(self.problem, thetas)
        return np.ones(len(thetas), bool)

    def offer(self, theta: Array) -> None:
        """Seek the mode above a model found some other way."""
        self._add(len(theta) // self.problem.size, [theta])

    def start_from(self, theta: Array) -> None:
        """Take a model as given, and find the lower rungs' modes by dropping its components."""
        self.offer(theta)
        for count in range(len(theta) // self.problem.size, 1, -1):
            if self._modes.get(count):
                self._add(count - 1, removals(self.problem, self._modes[count][0].theta))

    def explore(self, max_components: int, hint: Array) -> None:
        """Go up while components help, and back down wherever dropping one finds a better fit.

        ``hint`` is a rough model of the segment.
        """
        count = 0
        while count < max_components:
            self._grow(count)
            if len(hint) == (count + 1) * self.problem.size:
                self.offer(hint)
            if not self._modes[count + 1]:
                return
            if count > 0 and self._prune(count + 1):
                count -= 1 if count > 1 else 0
            elif self._modes[count + 1][0].merit > self._modes[count][0].merit - TOLERATED_LOSS:
                count += 1
            elif not self._shake():
                return

    def _shake(self) -> bool:
        """Seek other ways to share out the best rungs' blends; say whether any rung gained."""
        before = {count: self.merit(count) for count in self._modes}
        for count, merit in before.items():
            if count and merit > max(before.values()) - CONTENDING:
                best = self._modes[count][0].theta
                if best.tobytes() not in self._shaken:
                    self._shaken.add(best.tobytes())
                    self._add(count, nudges(self.problem, best))
                    if count + 1 in before:
                        self._add(count + 1, shoulders(self.problem, best))
        return any(self.merit(count) > merit + REAL_GAIN for count, merit in before.items())

    def _grow(self, count: int) -> None:
        """Add a component to the best modes of a rung, in every likely way."""
        self._modes.setdefault(count + 1, [])
        modes = self._modes[count]
        parents = [mode for mode in modes[:BEAM] if mode.merit > modes[0].merit - RIVAL_DEPTH]
        # A cancelling pair is a short cut, which ordinary clouds may overtake some rungs later.
        if modes and modes[0].handicap and count in self._uncancelled:
            parents.append(self._uncancelled[count])
        for parent in parents:
            if parent.theta.tobytes() not in self._grown:
                self._grown.add(parent.theta.tobytes())
                starts, peaks = list(self._additions(parent)), self.problem.peaks(parent.theta)
                # While a whole line is still missing, splits can wait for a later rung.
                if not (peaks and peaks[0].score > OBVIOUS and self._is_apart(parent, peaks[0])):
                    starts += splits(self.problem, parent.theta)
                self._add(count + 1, starts)

    def _is_apart(self, parent: Mode, peak: Peak) -> bool:
        centres, widths = self.problem.shapes(parent.theta)
        return bool(np.all(np.abs(centres - peak.velocity) > (widths + peak.fwhm) / 2))

    def _prune(self, count: int) -> bool:
        """Drop each component of a rung's best mode; say whether the rung below got a new best."""
        best, before = self._modes[count][0], self._modes[count - 1][0].merit
        if best.theta.tobytes() not in self._pruned:
            self._pruned.add(best.theta.tobytes())
            self._add(count - 1, removals(self.problem, best.theta))
        return self._modes[count - 1][0].merit > before + REAL_GAIN

    def _additions(self, parent: Mode) -> Iterator[Array]:
        peaks = self.problem.peaks(parent.theta)
        for peak in peaks[:PEAKS_TRIED]:
            if peak.score > WEAKEST_PEAK * peaks[0].score:
                yield np.concatenate([parent.theta, peak.component])

    def _add(self, count: int, starts: Iterable[Array]) -> None:
        """Go uphill a little from every start, and to the top from those that show promise."""
        known = self._modes.setdefault(count, [])
        scouts = [self._ascend(start, SCOUT_STEPS) for start in starts]
        for scout in sorted(filter(None, scouts), key=lambda mode: mode.handicap - mode.height)[
            :MAX_ASCENTS
        ]:
            best = max((mode.height - mode.handicap for mode in known), default=scout.height)
            depth = SCOUT_DEPTH + SCOUT_SHARE * abs(best - self._floor(count))
            if known and scout.height - scout.handicap < best - depth:
                break
            if any(
                self._same(scout, mode) and mode.height > scout.height - HIGHER for mode in known
            ):
                continue
            found = self._ascend(scout.theta, MAX_STEPS) or scout
            twins = [mode for mode in known if self._same(found, mode)]
            if all(found.height > twin.height + HIGHER for twin in twins):
                known[:] = [mode for mode in known if not any(mode is twin for twin in twins)]
                known.append(found)
        if known and max(known, key=lambda mode: mode.merit).handicap:
            self._keep_uncancelled(count, filter(None, [*known, *scouts]))
        known.sort(key=lambda mode: -mode.merit)
        known[:] = [
            mode
            for mode in known
            if mode.merit > known[0].merit - DEPTH and mode.handicap <= known[0].handicap
        ][:MAX_MODES]

    def _keep_uncancelled(self, count: int, candidates: Iterable[Mode]) -> None:
        """Remember a rung's best model without a cancelling pair, however far behind it is."""
        best = max((m for m in candidates if not m.handicap), key=lambda m: m.height, default=None)
        if best is None:
            return
        top = self._ascend(best.theta, MAX_STEPS)
        best = top if top and not top.handicap else best
        if count not in self._uncancelled or best.height > self._uncancelled[count].height + HIGHER:
            self._uncancelled[count] = best
            if all(best.merit > mode.merit for mode in self._modes[count]):
                self._modes[count].append(best)

    def _ascend(self, start: Array, max_steps: int) -> Mode | None:
        mode = self.problem.maximise(start, max_steps)
        if mode and self._cancelling and _cancels(self.problem, mode.theta):
            return replace(mode, handicap=self._cancelling)
        return mode

    def _floor(self, count: int) -> float:
        below = self._modes.get(count - 1)
        return below[0].height if below else 0.0

    def _same(self, mode: Mode, other: Mode) -> bool:
        """Whether two models lie within about 1σ of each other."""
        if abs(mode.height - other.height) > SAME_HEIGHT:
            return False
        ours, theirs = (self.problem.split(m.theta) for m in (mode, other))
        order = np.empty(len(ours), int)
        order[np.argsort(theirs[:, CENTRE])] = np.argsort(ours[:, CENTRE])
        offset = (ours[order].ravel() - other.theta) @ other.factor
        return bool(offset @ offset < SAME_PLACE)


def _cancels(problem: Problem, theta: Array) -> bool:
    """`_cancel` for one model, which most can be cleared of at a glance."""
    signs = problem.prior.main_line_signs(theta.reshape(-1, problem.size)).tolist()
    if min(signs) >= 0 or max(signs) <= 0:
        return False
    strong = {
        s for s, x in zip(signs, problem.strengths(theta).tolist(), strict=True) if x > STRONG
    }
    return {-1, 1} <= strong and bool(_cancel(problem, theta[None])[0])


def _cancel(problem: Problem, thetas: Array) -> np.ndarray:
    """The models in which a strong component lies within one of the other sign in the main lines.

    Such a pair can mimic any small departure from a Gaussian, and is rarely two clouds.
    """
    signs = problem.prior.main_line_signs(thetas.reshape(-1, problem.size))
    if signs.min() >= 0 or signs.max() <= 0:
        return np.zeros(len(thetas), bool)
    signs = (signs * (problem.strengths(thetas.ravel()) > STRONG)).reshape(len(thetas), -1, 1)
    centres, widths = (x.reshape(signs.shape) for x in problem.shapes(thetas.ravel()))
    within = np.abs(centres - centres.swapaxes(1, 2)) < widths / 2
    return np.asarray((within & (signs * signs.swapaxes(1, 2) < 0)).any(axis=(1, 2)))
