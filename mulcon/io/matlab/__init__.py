"""Models as MATLAB and Octave write, print and save them. Nothing here is ever executed."""
