# A later entry may override an earlier one: a game picks its network, tracking its schedule.
defaults:
  - _self_
  - network: ring
  - schedule: power
  - faults: none
  - algorithm: mirror_descent
  - game: power_alloc
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

steps: null # the most rounds: 10,000, or with tol 1,000,000
tol: null # stop once the gap is at most this
geometry: null # entropy or euclidean; by default the algorithm's choice
engine: auto # auto, eager, compiled or distributed
seed: 0
dtype: float64 # or float32; modules keep their own unless the command line says
device: cpu
resume: null # an earlier run's folder
optimized_metric: gap # what a job returns to a sweeper such as Optuna: any metric, or a list

checkpoint:
  every: null # rounds; by default one a minute and one at the end
log:
  every: null # rounds; by default each measurement is a tenth further than the last
  reference: true # log the distance to a small game's equilibrium
regret:
  track: null # agents a team; by default all of a small team
  history: null # the most rounds of exact regret for a nonlinear cost
  growth: 2.0 # that regret is logged each time the round has grown by this factor

hydra:
  run:
    dir: ${new_folder:outputs,${resume}}
  sweep:
    dir: ${new_folder:multirun}
  output_subdir: null
  help:
    app_name: dmdtorch-train
    template: |
      Distributed learning in a two-team zero-sum game.

        dmdtorch-train game=interdiction algorithm=tracking tol=1e-9
        dmdtorch-train game=matrix game.file=payoffs.csv network=complete
        dmdtorch-train --multirun schedule.power=0.5,0.75 seed=0,1
        dmdtorch-train resume=FOLDER steps=100000

      == Choices (group=choice) ==

      $APP_CONFIG_GROUPS
      engine: auto, eager, compiled, distributed
      geometry: entropy, euclidean

      == Settings (key=value); null is the default that suits the run ==

      $CONFIG
      Add a choice, as in `game=matrix --help`, to see its settings.
