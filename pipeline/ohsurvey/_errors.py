"""The errors that ohsurvey raises on purpose."""


class OHSurveyError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy."""


class InputError(OHSurveyError, ValueError):
    """A file, table or setting cannot be used as it is."""


class SpectraNotKeptError(InputError):
    """A run dropped these spectra, and its cubes cannot give them again."""


class WorkLimitError(OHSurveyError):
    """A sightline used up the CPU time allowed to it."""
