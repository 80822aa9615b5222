site_name: pymc_sysprior
site_description: System priors for PyMC
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - First steps: [tutorial.md, method.md]
  - Your model: [estimation.md, equations.md, model-files.md, forecasting.md, svar.md, own-statistic.md]
  - Priors and data: [beliefs.md, statistics.md, data.md]
  - Fitting and reading: [samplers.md, checks.md, plots.md, evidence.md, troubleshooting.md]
  - Other tools: [migrating.md, other-packages.md]
  - examples.md
  - performance.md
  - reference.md
  - architecture.md
