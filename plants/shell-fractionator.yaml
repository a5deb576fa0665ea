name: shell-fractionator
title: Heavy oil fractionator
source: "Prett & Morari 1987, Shell Process Control Workshop"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: min
G:
  - ["4.05*exp(-27*s)/(50*s+1)", "1.77*exp(-28*s)/(60*s+1)", "5.88*exp(-27*s)/(50*s+1)"]
  - ["5.39*exp(-18*s)/(50*s+1)", "5.72*exp(-14*s)/(60*s+1)", "6.9*exp(-15*s)/(40*s+1)"]
  - ["4.38*exp(-20*s)/(33*s+1)", "4.42*exp(-22*s)/(44*s+1)", "7.2/(19*s+1)"]
GL:
  - ["1.2*exp(-27*s)/(45*s+1)", "1.44*exp(-27*s)/(40*s+1)"]
  - ["1.52*exp(-15*s)/(25*s+1)", "1.83*exp(-15*s)/(20*s+1)"]
  - ["1.14/(27*s+1)", "1.26/(32*s+1)"]
