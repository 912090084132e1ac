site_name: pkjax
site_description: Exact Bayesian inference in Poisson-Kingman mixture models, on JAX
use_directory_urls: false  # so that site/index.html opens from the disk

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code, so that no page needs the network
  navigation_depth: 3
extra_css: [manual.css]

hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: examples/

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: '#'}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              # The source shows no Equinox constructor. tests/test_docstrings.py checks the real one.
              warn_unknown_params: false
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - coming-from.md
  - How to:
      - answers.md
      - groups.md
      - density-regression.md
      - choosing-a-prior.md
      - model-comparison.md
      - species-sampling.md
      - growth-curves.md
      - warnings.md
      - numpyro.md
      - scikit-learn.md
      - gpu.md
      - accelerators.md
  - Reference:
      - tables.md
      - priors.md
      - families.md
      - results.md
      - cli.md
      - methods.md
      - paper.md
      - performance.md
      - glossary.md
      - api.md
  - Development:
      - extending.md
      - contributing.md
      - changelog.md
