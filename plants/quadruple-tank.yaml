name: quadruple-tank
title: Four tanks, non-minimum-phase setting
source: "Johansson 2000, IEEE Trans. Control Syst. Technol. 8, 456"
checked: >-
  Compared with a public transcription; the original publication was not consulted.
time_unit: s
A:
  - [-0.015873015873015872, 0.0, 0.02564102564102564, 0.0]
  - [0.0, -0.01098901098901099, 0.0, 0.017857142857142856]
  - [0.0, 0.0, -0.02564102564102564, 0.0]
  - [0.0, 0.0, 0.0, -0.017857142857142856]
B:
  - [0.048221428571428575, 0.0]
  - [0.0, 0.03495625]
  - [0.0, 0.07755]
  - [0.05593125000000001, 0.0]
C:
  - [0.5, 0.0, 0.0, 0.0]
  - [0.0, 0.5, 0.0, 0.0]
