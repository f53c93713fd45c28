site_name: torchcfd
site_description: Distributional balancing weights for causal inference, in PyTorch
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - first-study.md
  - worked-study.md
  - Guides:
      - estimate.md
      - tables.md
      - weights.md
      - intervals.md
      - applied.md
      - sensitivity.md
      - doses.md
      - recipes.md
      - kernels.md
      - tuning.md
      - layer.md
      - training.md
      - gpu.md
      - scale.md
      - weightit.md
  - Reference:
      - api.md
      - method.md
      - accuracy.md
      - benchmarks.md
      - paper.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
