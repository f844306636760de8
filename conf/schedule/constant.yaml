# lr
kind: constant
lr: null # 1, and for tracking chosen from the game and the network
