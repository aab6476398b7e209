site_name: cbp-gym
site_description: Condition-based production as a reinforcement-learning benchmark, scored against the proven optimum
use_directory_urls: false # So that the site opens from a folder too.
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would need the network. Pygments colours the code.
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [scripts/cbp_site.py]
watch: [README.md, cbp_gym, baselines, agents]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents, scripts]
          options:
            extensions: [scripts/cbp_site.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

# The hook adds the home page, and a page for each public name, id and command.
nav:
  - Start:
      - index.md
      - tutorial.md
      - ids.md
      - leaderboard.md
  - Guides:
      - guides/scoring.md
      - guides/training.md
      - guides/comparing.md
      - guides/true-values.md
      - guides/environments.md
      - guides/declaring.md
      - guides/jax.md
      - guides/libraries.md
      - guides/offline.md
      - guides/your-machine.md
      - guides/sweeps.md
  - Reference:
      - reference/environments.md
      - reference/maintenance.md
      - reference/noisy.md
      - reference/generalisation-and-memory.md
      - reference/risk.md
      - reference/systems.md
      - reference/jax.md
      - reference/solve.md
      - reference/scores.md
      - reference/true-values.md
      - reference/learners.md
      - reference/comparing.md
      - reference/logs.md
      - reference/fit.md
      - reference/advice.md
      - reference/command.md
      - reference/sweeps.md
      - reference/speed.md
      - reference/glossary.md
  - Methods:
      - methods/model.md
      - methods/scoring.md
      - methods/learners.md
      - methods/fitting.md
      - methods/paper.md
  - maintaining.md
