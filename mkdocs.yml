site_name: torchcfd
site_description: Distributional balancing weights for causal inference, in PyTorch
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - For applied researchers:
      - first-study.md
      - worked-study.md
      - assumptions.md
      - estimate.md
      - tables.md
      - applied.md
      - benefit.md
      - doses.md
      - survival.md
      - did.md
      - over-time.md
      - options.md
      - sensitivity.md
      - weights.md
      - intervals.md
      - recipes.md
      - weightit.md
  - For PyTorch users:
      - reweighting.md
      - layer.md
      - training.md
      - kernels.md
      - tuning.md
      - two-sample.md
      - gpu.md
      - scale.md
      - parallel.md
  - Reference:
      - api.md
      - method.md
      - accuracy.md
      - benchmarks.md
      - paper.md
      - upgrading.md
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
