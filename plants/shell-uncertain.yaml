name: shell-uncertain
title: Heavy oil fractionator, with its uncertain gains
source: "Prett & Morari 1987, Shell Process Control Workshop"
checked: >-
  Compared with public transcriptions; the original publication was not consulted.
  The loads' own uncertainty is left out.
time_unit: min
parameters:
  eps1: {value: 0, range: [-1, 1]}
  eps2: {value: 0, range: [-1, 1]}
  eps3: {value: 0, range: [-1, 1]}
G:
  - ["(4.05+2.11*eps1)*exp(-27*s)/(50*s+1)", "(1.77+0.39*eps2)*exp(-28*s)/(60*s+1)", "(5.88+0.59*eps3)*exp(-27*s)/(50*s+1)"]
  - ["(5.39+3.29*eps1)*exp(-18*s)/(50*s+1)", "(5.72+0.57*eps2)*exp(-14*s)/(60*s+1)", "(6.9+0.89*eps3)*exp(-15*s)/(40*s+1)"]
  - ["(4.38+3.11*eps1)*exp(-20*s)/(33*s+1)", "(4.42+0.73*eps2)*exp(-22*s)/(44*s+1)", "(7.2+1.33*eps3)/(19*s+1)"]
GL:
  - ["1.2*exp(-27*s)/(45*s+1)", "1.44*exp(-27*s)/(40*s+1)"]
  - ["1.52*exp(-15*s)/(25*s+1)", "1.83*exp(-15*s)/(20*s+1)"]
  - ["1.14/(27*s+1)", "1.26/(32*s+1)"]
