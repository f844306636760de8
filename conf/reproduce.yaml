# Each study varies the base run that its file in experiment/ describes.
defaults:
  - train
  - _self_

seeds: 10 # a random study plays seeds 0, 1, ...
experiments: [fig3, fig4, fig5, corollary1, theorem3, theorem4, theorem5, tracking, fading]

hydra:
  help:
    app_name: dmdtorch-reproduce
    template: |
      Puts the paper's claims to the test, and writes each study's figure and data.

        dmdtorch-reproduce
        dmdtorch-reproduce experiment=fig3 steps=100000 seeds=20
        dmdtorch-reproduce 'experiments=[fig4,fig5]' hydra.run.dir=figures

      == Choices (group=choice) ==

      $APP_CONFIG_GROUPS
      == Settings (key=value); they change the base run of every study that is played ==

      $CONFIG
      Add a choice, as in `experiment=fig3 --help`, to see its settings.
