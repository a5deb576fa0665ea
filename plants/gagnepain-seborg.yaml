name: gagnepain-seborg
title: Quick paths that make an unstable pairing
source: "Gagnepain & Seborg 1979, as Jensen 1981, equation 2.26"
checked: >-
  Gives both arrays of the thesis's equation 2.27; the original publication was not consulted.
G:
  - ["2*exp(-s)/(10*s+1)", "1.5*exp(-s)/(s+1)"]
  - ["1.5*exp(-s)/(s+1)", "2*exp(-s)/(10*s+1)"]
