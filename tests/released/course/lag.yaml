parameters: {k: {value: 2, range: [1, 3]}}
G: [[k/(s+1)^3]]
