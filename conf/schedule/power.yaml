# lr / (t + 1)^power
kind: power
lr: null # 1, and for tracking chosen from the game and the network
power: 0.5
