site_name: pyrodyn
use_directory_urls: false
theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], include_source: true, no_prompt: true, cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }  # tests/docs/test_docstrings.py checks them
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - Start: index.md
  - Concepts: concepts.md
  - Questions: faq.md
  - Course:
      - tutorials/01_first_hmm.ipynb
      - tutorials/02_inside_the_model.ipynb
      - tutorials/03_embedding_and_bursts.ipynb
      - tutorials/04_dynemo.ipynb
      - tutorials/05_dyneste.ipynb
      - tutorials/06_wishart_mixture.ipynb
      - tutorials/07_swapping_priors.ipynb
      - tutorials/08_your_own_model.ipynb
      - tutorials/09_comparing_models.ipynb
      - tutorials/10_eeg_study.ipynb
      - tutorials/11_are_my_states_real.ipynb
      - tutorials/12_covariates_and_durations.ipynb
      - tutorials/13_variational_or_exact.ipynb
  - Models: [hmm.md, covariates.md, state-count.md, dynemo.md, mdynemo.md, dyneste.md, wishart-mixture.md, extending.md, new-models.md]
  - Workflow: [data.md, fitting.md, comparing.md, evidence.md, stability.md, uncertainty.md, people.md, findings.md, analysis.md, cli.md, scaling.md, from-osl-dynamics.md]
  - Reference: [api.md, references.md, saved-format.md, benchmarks.md, architecture.md]
