site_name: dmdtorch
site_description: Distributed learning in two-team zero-sum games, in PyTorch
theme: readthedocs
use_directory_urls: false
strict: true

nav:
  - index.md
  - tutorial.md
  - Your problem: [games.md, sets.md, private.md, networks.md, files.md, learning.md]
  - Methods: [choosing.md, newton.md, tracking.md, algorithms.md, compare.md, paper.md]
  - PyTorch: [loop.md, modules.md, module_games.md, layer.md]
  - Results: [metrics.md, regret.md, runs.md]
  - Speed: [engines.md, distributed.md, performance.md]
  - design.md
  - reference.md

# With `strict`, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            merge_init_into_class: true
            members_order: source
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
