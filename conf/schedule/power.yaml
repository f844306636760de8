# lr / (t + 1)^power
kind: power
lr: null # a number, or [a, b] for the two teams; by default the algorithm's choice
power: 0.5
