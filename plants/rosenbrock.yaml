name: rosenbrock
title: Two harmless-looking loops with a right-half-plane zero
source: "Rosenbrock 1966/1974"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
G:
  - ["1/(s+1)", "2/(s+3)"]
  - ["1/(s+1)", "1/(s+1)"]
