name: aircraft
title: Vertical-plane aircraft dynamics
source: "Maciejowski 1989, Multivariable Feedback Design"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: s
A:
  - [0, 0, 1.132, 0, -1]
  - [0, -0.0538, -0.1712, 0, 0.0705]
  - [0, 0, 0, 1, 0]
  - [0, 0.0485, 0, -0.8556, -1.013]
  - [0, -0.2909, 0, 1.0532, -0.6859]
B:
  - [0, 0, 0]
  - [-0.12, 1, 0]
  - [0, 0, 0]
  - [4.419, 0, -1.665]
  - [1.575, 0, -0.0732]
C:
  - [1.0, 0.0, 0.0, 0.0, 0.0]
  - [0.0, 1.0, 0.0, 0.0, 0.0]
  - [0.0, 0.0, 1.0, 0.0, 0.0]
