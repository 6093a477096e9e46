"""The file of corrections that `ohsurvey refit` applies."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from ohsurvey._errors import InputError
from ohsurvey._settings.base import Section
from ohsurvey._settings.fit import FitSettings
from ohsurvey._settings.load import read_toml, validated

MAX_EDITS_BYTES = 2**25  # room for a note on each of 100,000 sightlines


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if not limits[0] < limits[1]:
        raise ValueError("a range must run from a lower to a higher velocity")
    return limits


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]


class Edit(Section):
    """One correction to one sightline."""

    name: str | None = None
    """The sightline's name."""
    sightline: int | None = None
    """Its key. It is needed only where several sightlines share a name."""
    field: str | None = None
    """Its field in a combined catalogue: another way to choose among those that share a name."""
    mask: tuple[Range, ...] = ()
    """Velocity ranges to leave out, in km/s, as `[[lo, hi], ...]`."""
    lines: tuple[Literal[1612, 1665, 1667, 1720], ...] = ()
    """The lines to which `mask` applies. By default it applies to all."""
    n_components: int | None = Field(default=None, ge=0, le=30)
    """The number of components to accept, whatever the evidence."""
    velocity: Range | None = None
    """The range in which `n_components` applies, as `[lo, hi]`. By default it is the whole band."""
    reject: tuple[int, ...] = ()
    """Components to remove, by their numbers in the `component` column."""
    settings: dict[str, Any] = Field(default_factory=dict)
    """Fit settings to change for this sightline, as in `settings.baseline.max_order = 0`."""
    checked: bool = False
    """Records that the fit has been looked at."""
    note: str = ""
    """The reason for the edit, or any remark."""

    @model_validator(mode="before")
    @classmethod
    def _gather_settings(cls, given: Any) -> Any:
        """A fit setting may also stand in the edit itself, as it does in a run's file."""
        if not isinstance(given, Mapping) or not isinstance(given.get("settings", {}), Mapping):
            return given
        loose = {key: value for key, value in given.items() if key in FitSettings.model_fields}
        if twice := loose.keys() & given.get("settings", {}).keys():
            raise ValueError(f"`{min(twice)}` is given twice, in the edit and in its `settings`")
        rest = {key: value for key, value in given.items() if key not in loose}
        return rest | {"settings": {**given.get("settings", {}), **loose}}

    @field_validator("mask", mode="before")
    @classmethod
    def _one_range(cls, given: Any) -> Any:
        lone = isinstance(given, list) and given and not isinstance(given[0], list | tuple)
        return [given] if lone else given

    @field_validator("lines", "reject", mode="before")
    @classmethod
    def _one_number(cls, given: Any) -> Any:
        return [given] if isinstance(given, int) else given

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.name is None and self.sightline is None:
            raise ValueError("give the sightline's `name`")
        if self.lines and not self.mask:
            raise ValueError("`lines` says where `mask` applies, but there is no `mask`")
        if self.velocity and self.n_components is None:
            raise ValueError("`velocity` says where `n_components` applies, but that is not given")
        return self

    @property
    def changes_the_fit(self) -> bool:
        """Whether this is more than a remark."""
        return bool(self.mask or self.reject or self.settings or self.n_components is not None)


def load_edits(path: Path) -> dict[str, Edit]:
    """The edits in a file, in order, each under the words by which a message can name it."""
    given = {
        key.strip().lower(): value
        for key, value in read_toml(path, MAX_EDITS_BYTES, "file of edits").items()
    }
    tables = given.pop("edit", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if given or not tables or not isinstance(tables, list):
        fault = f"`{min(given)}` is outside any edit" if given else "it holds no edit"
        raise InputError(f"{path}: {fault}. Begin each edit with a line that says [[edit]].")
    edits = {}
    for number, table in enumerate(tables, 1):
        if not isinstance(table, dict):
            raise InputError(f"{path}: edit {number} is not a table. Begin it with [[edit]].")
        label = f"{path}: edit {number}" + (f" ({table['name']!r})" if "name" in table else "")
        edits[label] = validated(Edit, table, label)
    return edits
