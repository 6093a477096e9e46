"""Records whose models are only guesses in some channels."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre

from ohsurvey._flags import Flag
from ohsurvey._results import Mask, SegmentFit
from support.results import cloud, make_record


def hidden_cloud(key=0, name="hidden"):
    """A cloud at 0 km/s whose 1665 MHz line lies under a mask, where its draws are far too deep."""
    lines = [1665, 1667]
    record = make_record(key, name, [cloud(tau=(0, 0, 0.09, 0), lines=lines)], lines=lines)
    first, second = record.fit.segments
    (seen,) = first.components
    estimates = {name: e for name, e in seen.estimates.items() if name != "tau_1665"}
    hidden = replace(seen, estimates=estimates, draws=seen.draws | {"tau_1665": np.ones(200, "f4")})
    segments = (replace(first, components=(hidden,)), second)
    masks = (Mask(1665, "absorption", "maser", -1.0, 1.0, -50.0),)
    return replace(record, fit=replace(record.fit, segments=segments, masks=masks))


def wild_baseline(clouds=(), key=0, name="wild"):
    """A baseline that is flat below −5 km/s, and soars through a mask of all the rest."""
    record = make_record(key, name, clouds, lines=[1667])
    terms = (10 * Legendre.fromroots(np.linspace(-1, -1 / 3, 6))).coef
    adopted = (replace(record.fit.spectra[0], baseline=terms),)
    masks = (Mask(1667, "absorption", "image", -5.0, 15.0, 0.0),)
    return replace(record, fit=replace(record.fit, spectra=adopted, masks=masks))


def incomplete(key=0, name="incomplete"):
    """A cloud at 0 km/s, and a segment above 5 km/s whose fit failed."""
    record = make_record(key, name, [cloud(lines=[1667])], lines=[1667])
    failed = SegmentFit(5.0, 16.0, (), (), np.nan, 0, Flag.FAILED)
    fit = replace(record.fit, segments=(record.fit.segments[0], failed))
    return replace(record, status="incomplete", reason="It ran out of time.", fit=fit)
