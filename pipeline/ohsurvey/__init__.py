"""From OH survey cubes to a Bayesian catalogue of clouds."""
