"""The clouds of one patch: add what the filters find, then split and merge by the evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ohsurvey._sightline import Array
from ohsurvey._structures.finding import proposals
from ohsurvey._structures.finding.clouds import LN_FWHM, Cloud, grown
from ohsurvey._structures.finding.joint import JointFit
from ohsurvey._structures.finding.patch import Patch
from ohsurvey._structures.finding.search import Filter, Seed, follow, search, still_there

# The priors let a cloud have any strength, velocity, width and ratios. That costs it more in
# ln(evidence) the better these are measured, though half a blend is bound to be like the whole.
# So a cloud beside another is credited with this much for each factor e in its S/N over
# `FAINTEST_PART`, up to a limit: 5.5 at most with one line. In simulations, the splits of single
# clouds lost 11 to 20, and those of blends 0.6 FWHM apart seldom more than 5.
CREDIT, CREDIT_EACH_RATIO, MOST_FACTORS = 2.75, 1.3, 2.0
# Two clouds must also fit the shape of the line better than one, by this much in ln(likelihood),
# unless the one's width had to swell. A string of round clouds can be simpler than a curved
# filament, but does no better at that.
CLOSER = 3.5  # in simulations, filaments gained under 2.5 and blends over 5
NEARLY = 4.0  # a split that fails by less than this in ln(evidence) is flagged
FAINTEST_PART = 5.0  # S/N of either half of a split
WORTH_SPLITTING = 10.0  # S/N of the whole
NEIGHBOURLY = 0.03  # likeness above which two clouds are refitted together
BROADEST_SHARE = 0.25  # of the band; a broader line cannot be told from a baseline
COINCIDENT = 0.3  # likeness above which a new cloud needs a line distinct from its neighbour's

# Limits on the work. The cost of a fit grows as the cube of the number of clouds in it.
MOST_ROUNDS, MOST_TRIALS = 10, 120
MOST_NEIGHBOURS, MOST_TOGETHER = 2, 6  # in a trial; and in the last fit, which gives the errors
MOST_SEEDS_BESIDE = 4  # that are tried beside one cloud
GLANCE, STEPS, OUTLINES = 4, 12, 4  # steps to choose a start, and to settle; changes of outline
HOPELESS = 25.0  # ln(evidence) short of the mark after a glance, beyond which a split is dropped


class Decomposition:
    """``clouds`` so far, by a number that each keeps through refits.

    After `run`, ``seeds`` are the peaks that they leave in the residuals, and ``finished`` says
    that no limit on the work was reached.
    """

    def __init__(self, patch: Patch, filters: Sequence[Filter]) -> None:
        self.patch, self.filters = patch, filters
        self.clouds: dict[int, Cloud] = {}
        self.seeds: list[Seed] = []
        self.finished = False
        self._made = 0
        self._tried: set[tuple[int, ...]] = set()
        self._spent: list[Seed] = []

    def run(self) -> "Decomposition":
        """Search and refine until a round adds nothing."""
        for _ in range(MOST_ROUNDS):
            self.patch.level(self._all())
            self.seeds = search(self.patch, self._all(), self.filters)
            if not self._add_seeds():
                self.finished = len(self._tried) < MOST_TRIALS
                break
            self.patch.level(self._all())
            self._merge()
            while self._split():
                self._merge()
        return self

    def _all(self, but: Sequence[int] = ()) -> list[Cloud]:
        return [cloud for number, cloud in self.clouds.items() if number not in but]

    def _is_new_trial(self, *numbers: int) -> bool:
        new = numbers not in self._tried and len(self._tried) < MOST_TRIALS
        if new:
            self._tried.add(numbers)
        return new

    def _neighbours(self, old: Sequence[int], new: Sequence[Cloud]) -> list[int]:
        own = [*(self.clouds[number] for number in old), *new]
        likeness = {
            number: max(self.patch.likeness(cloud, one) for one in own)
            for number, cloud in self.clouds.items()
            if number not in old
        }
        nearest = sorted(likeness, key=lambda number: -likeness[number])[:MOST_NEIGHBOURS]
        return [number for number in nearest if likeness[number] > NEIGHBOURLY]

    def _refit(self, numbers: Sequence[int], steps: int) -> JointFit:
        own = [self.clouds[number] for number in numbers]
        fit = JointFit(self.patch, own, self._all(but=numbers)).improve(steps)
        self.clouds.update(zip(numbers, fit.clouds(), strict=True))
        return fit

    def _settled(self, fit: JointFit, others: Sequence[Cloud]) -> JointFit:
        """Fit, letting each cloud's outline and stiffness follow."""
        for _ in range(OUTLINES):
            before = fit.improve(STEPS).start
            clouds = [proposals.outlined(self.patch, cloud) for cloud in fit.restiffened()]
            if all(self._suits(*pair) for pair in zip(before, clouds, strict=True)):
                return fit
            fit = JointFit(self.patch, clouds, others)
        return fit.improve(STEPS)

    def _suits(self, old: Cloud, new: Cloud) -> bool:
        """Whether the cells, channels and priors chosen for `old` will do for what it became."""
        return bool(
            new.stiffness == old.stiffness
            and not (proposals.body(self.patch, new) & grown(~old.support, 1)).any()
            and (new.support != old.support).sum() < 0.3 * old.support.sum()
            and np.ptp(new.velocities) < 1.3 * np.ptp(old.velocities)
        )

    def _credit(self, clouds: Sequence[Cloud]) -> float:
        """That of the faintest of these, in ln(evidence)."""
        factors = np.log(max(min(map(self.patch.total_snr, clouds)) / FAINTEST_PART, 1))
        each = CREDIT + CREDIT_EACH_RATIO * (len(self.patch.cubes) - 1)
        return float(each * min(factors, MOST_FACTORS))

    def _gain(self, more: JointFit, fewer: JointFit, count: int) -> float:
        return more.ln_evidence - fewer.ln_evidence + self._credit(more.clouds()[:count])

    def _needs_more(self, more: JointFit, fewer: JointFit, count: int) -> bool:
        """Whether the first `count` clouds of `more` beat the `count` − 1 that begin `fewer`."""
        swells = count == 2 and fewer.start[0].stiffness[LN_FWHM] > 0
        closer = more.ln_likelihood(2 * (count - 1)) - fewer.ln_likelihood(count - 1)
        return self._gain(more, fewer, count) > 0 and (swells or closer > CLOSER)

    def _try(
        self, old: Sequence[int], choices: Sequence[list[Cloud]], surely: bool = False
    ) -> bool:
        """Put the best of the choices in place of `old`, if it is better or `surely` wanted."""
        beside, count = self._neighbours(old, choices[0]), len(choices[0])
        both = [*old, *beside]
        try:
            present = self._refit(both, GLANCE) if both and not surely else None
            others, near = self._all(but=both), [self.clouds[number] for number in beside]
            fits = (JointFit(self.patch, new + near, others).improve(GLANCE) for new in choices)
            best = max(fits, key=lambda fit: (self._is_sound(fit.clouds(), count), fit.ln_evidence))
            if count == 2 and present:
                hope = HOPELESS + self._credit(best.clouds()[:2])
                if best.ln_evidence + hope < present.ln_evidence:
                    return False
            best = self._settled(best, others)
        except np.linalg.LinAlgError:  # a trial that ran wild is one that failed
            return False
        clouds = best.clouds()
        if len(old) == 2:
            if present and self._needs_more(present, best, 2):
                return False
        elif not self._is_sound(clouds, count):
            return False
        elif present and not self._needs_more(best, present, count):
            if old and self._gain(best, present, count) > -NEARLY:
                self.clouds[old[0]] = replace(self.clouds[old[0]], ambiguous=True)
            return False
        for number in old:
            del self.clouds[number]
        fresh = range(self._made, self._made + count)
        self.clouds.update(zip([*fresh, *beside], clouds, strict=True))
        self._made += count
        return True

    def _is_sound(self, clouds: Sequence[Cloud], count: int) -> bool:
        """Whether the first `count` clouds are lines that a pixel can tell from all else."""
        span = max(np.ptp(cube.velocity) for cube in self.patch.cubes)
        if any(cloud.mean(cloud.fwhm) > BROADEST_SHARE * span for cloud in clouds[:count]):
            return False
        if count == 2 and (
            min(map(self.patch.total_snr, clouds[:2])) < FAINTEST_PART
            or not proposals.distinct(self.patch, *clouds[:2])
        ):
            return False
        return not any(
            self.patch.likeness(new, other) > COINCIDENT
            and not proposals.distinct(self.patch, new, other)
            for new in clouds[:count]
            for other in clouds[count:]
        )

    def _add_seeds(self) -> bool:
        first_new, left = self._made, None
        for seed in (s for s in self.seeds if abs(s.snr) >= s.filter.threshold):
            under = [number for number, cloud in self.clouds.items() if seed.lies_in(cloud)]
            # What lies beside a new cloud must wait until that has had its chance to split.
            if any(number >= first_new for number in under) or any(map(seed.is_near, self._spent)):
                continue
            tried = [sum(s.lies_in(self.clouds[number]) for s in self._spent) for number in under]
            left = left or self.patch.residuals(self._all())
            if max(tried, default=0) >= MOST_SEEDS_BESIDE or not still_there(
                self.patch, left, seed
            ):
                continue
            # Away from other clouds, the filter's threshold is test enough.
            added = self._try([], [[follow(self.patch, left, seed)]], surely=not under)
            left = None
            self._spent += [seed] * bool(under or not added)
        return self._made > first_new

    def _split(self) -> bool:
        before = self._made
        for number in list(self.clouds):
            cloud = self.clouds[number]
            if (
                self.patch.total_snr(cloud) >= WORTH_SPLITTING
                and self._is_new_trial(number)
                and self._try([number], list(proposals.splits(self.patch, cloud)))
            ):
                self._tried.add((self._made - 2, self._made - 1))
        return self._made > before

    def _merge(self) -> None:
        while any(self._merges(*pair) for pair in combinations(sorted(self.clouds), 2)):
            pass

    def _merges(self, *numbers: int) -> bool:
        one, other = (self.clouds[number] for number in numbers)
        if numbers in self._tried or not proposals.touching(self.patch, one, other):
            return False
        choices, distinct = (
            [[proposals.merged(self.patch, one, other)]],
            proposals.distinct(self.patch, one, other),
        )
        choices += [[max(one, other, key=self.patch.total_snr)]] * distinct
        done = self._is_new_trial(*numbers) and self._try(numbers, choices, surely=not distinct)
        if done and distinct:  # or it might be split and merged for ever
            self._tried.add((self._made - 1,))
        return done

    def results(self, draws: int) -> Iterator[tuple[Cloud, Array]]:
        """Each cloud after a last fit, with draws of the errors of its shape."""
        numbers = sorted(self.clouds, key=lambda n: self.clouds[n].mean(self.clouds[n].centre))
        clouds, rng = [self.clouds[number] for number in numbers], np.random.default_rng(0)
        near = [[self.patch.likeness(a, b) > NEIGHBOURLY for a in clouds] for b in clouds]
        count, labels = connected_components(np.array(near)) if clouds else (0, np.zeros(0))
        for label in range(count):
            group = np.array(numbers)[labels == label].tolist()
            for start in range(0, len(group), MOST_TOGETHER):
                try:
                    fit = self._refit(group[start : start + MOST_TOGETHER], 2 * STEPS)
                    errors = fit.shape_draws(rng, draws)
                except np.linalg.LinAlgError:
                    self.finished = False
                    continue
                for cloud, own in zip(fit.clouds(), errors, strict=True):
                    yield from ((part, own) for part in proposals.detached_parts(self.patch, cloud))
