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

# The hook adds the home page and the reference.
nav:
  - index.md
  - tutorial.md
  - Environments:
      - environments.md
      - maintenance.md
      - noisy.md
      - declaring.md
      - harder.md
      - risk.md
      - model.md
  - Agents:
      - scoring.md
      - true-values.md
      - comparing.md
      - learning.md
      - model-based.md
      - offline.md
      - libraries.md
      - jax.md
      - leaderboard.md
  - Your own plant:
      - your-machine.md
      - logs.md
      - advice.md
  - Tools:
      - command.md
      - sweeps.md
      - paper.md
      - speed.md
  - glossary.md
  - maintaining.md
