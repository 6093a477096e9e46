"""The sampler for models whose amplitudes are peaks: it integrates them out, and samples shapes.

A *shape* is a component's centre and ln FWHM. Arrays of draws here have the draws along their last
axis, so that the kernels can take eight at once.
"""
