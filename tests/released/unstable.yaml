# A MULCON design. 'load' opens it.
format: 1
plant:
  name: reactor
  title: Open-loop unstable chemical reactor
  source: Hung & Anderson 1979, as given in Jensen 1981
  checked: From Jensen's table 5.7, taking 233.5 for the constant of n12 where the scan shows 2.335. No other value lets N have rank one at each root of d, which fourth order requires.
  time_unit: ks
  d: s^4 + 11.87*s^3 + 18.47*s^2 - 79.43*s + 7.55
  N:
  - [-2.11*s^2 - 11.11*s - 2.63, 29.2*s + 233.5]
  - [0.943*s + 1.515, 5.68*s^3 + 43.83*s^2 - 58.25*s - 96.5]
k1:
- ['-100', '0']
- ['-1.6', '1']
controllers:
- {kp: 0.15}
- {kp: 0.15, t_lead: 0.2, t_lag: 0.1}
