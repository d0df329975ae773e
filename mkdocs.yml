site_name: pyrodyn
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Tutorials:
      - tutorials/01_first_hmm.md
      - tutorials/02_inside_the_model.md
      - tutorials/03_embedding_and_bursts.md
      - tutorials/04_dynemo.md
      - tutorials/05_dyneste.md
      - tutorials/06_wishart_mixture.md
      - tutorials/07_swapping_priors.md
      - tutorials/08_your_own_model.md
      - tutorials/09_comparing_models.md
      - tutorials/10_eeg_study.md
  - Models: [hmm.md, covariates.md, dynemo.md, mdynemo.md, dyneste.md, wishart-mixture.md, comparing.md, uncertainty.md, findings.md, extending.md, new-models.md]
  - Workflow: [data.md, fitting.md, analysis.md, cli.md, scaling.md, from-osl-dynamics.md]
  - Reference: [api.md, saved-format.md, benchmarks.md, architecture.md]
