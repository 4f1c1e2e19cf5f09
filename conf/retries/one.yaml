max: 1
