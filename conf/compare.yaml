# A later entry may override an earlier one: a game picks its network.
defaults:
  - _self_
  - network: ring
  - faults: none
  - game: power_alloc
  - comparison: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

methods: null # algorithms' names, or each method's settings by its name; by default all but newton
lr: null # a step size, or a list to try, for every method that has none of its own
seeds: 5 # how many, or a list
steps: 10000
tol: null # stop each run once its gap is at most this
target: null # the gap that the table counts costs to: tol, or else 1e-6
by: null # a metric to judge by in place of the gap; less is better
geometry: null # entropy or euclidean; by default each algorithm's choice
engine: auto # auto, eager or compiled
dtype: float64
device: cpu
resume: null # an earlier comparison's folder
seed: 0 # each run's own takes its place, in the game and the network too

checkpoint:
  every: null # rounds; by default one a minute and one at the end
log:
  every: null # rounds; by default each measurement is a tenth further than the last
  reference: false # log the distance to a small game's equilibrium
regret:
  track: 0 # agents a team

hydra:
  run:
    dir: ${new_folder:outputs,${resume}}
  sweep:
    dir: ${new_folder:multirun}
  output_subdir: null
  help:
    app_name: dmdtorch-compare
    template: |
      Compares methods over seeds, by their gap against rounds, gradient calls and numbers sent.

        dmdtorch-compare game=interdiction
        dmdtorch-compare 'methods=[extragradient,optimistic]' 'lr=[0.1,0.3,1]' seeds=3
        dmdtorch-compare 'methods={paper:{},slow:{power:0.75}}'
        dmdtorch-compare resume=FOLDER seeds=10

      == Choices (group=choice) ==

      $APP_CONFIG_GROUPS
      Of these, comparison, faults, game and network apply here.

      == Settings (key=value) ==

      $CONFIG
      Add a choice, as in `game=matrix --help`, to see its settings.
