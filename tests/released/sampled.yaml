# A MULCON design. 'load' opens it.
format: 1
plant:
  name: evaporator
  title: Double-effect pilot-plant evaporator
  source: After Fisher & Seborg 1976, as used in Jensen 1981
  checked: Rebuilt, since no public copy of the matrices was found. Its poles are those of Jensen's table 5.3, and sampling it at 64 s gives what can be read of table 5.1.
  time_unit: min
  inputs: [steam, bottoms1, bottoms2]
  outputs: [concentration, holdup1, holdup2]
  A:
  - [0, -0.0011, -0.1255, 0, 0]
  - [0, -0.0755, 0.1255, 0, 0]
  - [0, '-0.0060', -0.7741, 0, 0]
  - [0, -0.0012, -0.1448, 0, 0.0001]
  - [0, 0.0393, 0.1448, 0, '-0.0380']
  B:
  - [0, -0.0766, 0]
  - [0, 0, 0]
  - ['0.2160', 0, 0]
  - [0, 0.0795, -0.0381]
  - [0, -0.0414, 0]
  C:
  - [0, 0, 0, 0, 1]
  - [1, 0, 0, 0, 0]
  - [0, 0, 0, 1, 0]
k1:
- ['1', '-0.73', '0']
- ['0', '-1', '0']
- ['0', '0', '-1']
controllers:
- kp: 13.727082801429194
  target: {kind: gm, value: 2.5}
- kp: 6.055648652054108
  target: {kind: gm, value: 4.0}
- kp: 12.303149606299211
  target: {kind: gm, value: 4.0}
sampling: {period: 1.0666666666666667, approach: w}
