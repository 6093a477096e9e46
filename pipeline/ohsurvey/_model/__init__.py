"""Line constants, excitation, priors and the compiled likelihood. Arrays in, arrays out."""
