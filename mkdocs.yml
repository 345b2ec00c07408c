site_name: torchsparse_opt
site_description: Optimisation under a sparsity budget, in PyTorch
site_dir: build/site
use_directory_urls: false  # so that the files open without a server
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: examples/*
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light}

markdown_extensions:
  - pymdownx.betterem: {smart_enable: all}  # the star of β* is no emphasis
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # Some entries of `Args:` describe several parameters, as in "lower, upper: ...".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [griffe_sphinx]  # reads the `#:` comments of attributes
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Overview: index.md
      - Walk-throughs:
          - walkthroughs/fine-tune.md
          - walkthroughs/serve-faster.md
          - walkthroughs/choose-features.md
      - For every task:
          - constraints.md
          - gpu.md
      - More:
          - examples.md
          - migrating.md
          - methods.md
          - formats.md
          - contributing.md
  - Train:
      - training.md
      - trainers.md
      - closures.md
  - Prune:
      - pruning.md
      - heads.md
      - smaller-models.md
      - recovery.md
      - packing.md
      - interpretability.md
  - Solve:
      - solving.md
      - objectives.md
      - choosing-k.md
      - reading-a-fit.md
      - sklearn.md
      - pca.md
      - Solvers:
          - auto.md
          - Published algorithms: solvers.md
          - proofs.md
          - diagnostics.md
      - At scale:
          - large-designs.md
          - many-problems.md
      - Your own:
          - extending.md
          - gallery.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/training.md
      - benchmarks/pruning.md
      - benchmarks/solving.md
      - benchmarks/statistics.md
      - benchmarks/proofs.md
      - benchmarks/scale.md
      - benchmarks/gpu.md
      - benchmarks/papers.md
  - API reference:
      - reference/optim.md
      - reference/prune.md
      - reference/solving.md
      - reference/objectives.md
      - reference/constraints.md
      - reference/solvers.md
      - reference/sklearn.md
      - reference/diagnostics.md
      - reference/datasets.md
