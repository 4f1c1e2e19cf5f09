max: 0
