# Zensical builds the manual from the pages that docs/gather.py collects.
site_name: switchrr
docs_dir: build/pages
site_dir: build/manual
use_directory_urls: false

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [docs/manual.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Vignettes:
      - vignettes/1-getting-started.md
      - vignettes/2-trial-report.md
      - vignettes/3-regression.md
      - vignettes/4-strata.md
      - vignettes/5-meta-analysis.md
      - vignettes/6-patient.md
      - vignettes/7-mechanisms.md
      - vignettes/8-censored-and-missing.md
      - vignettes/9-who-benefits.md
      - vignettes/10-sample-size.md
      - vignettes/11-adverse-events.md
  - Guides:
      - docs/terms.md
      - docs/wrong-choice.md
      - docs/carrying-over.md
      - docs/data.md
      - docs/command-line.md
      - docs/from-r-and-stata.md
      - docs/from-statsmodels.md
  - API reference:
      - docs/reference/README.md
      - docs/reference/planning.md
      - docs/reference/trials.md
      - docs/reference/results.md
      - docs/reference/tables.md
      - docs/reference/regression.md
      - docs/reference/causal.md
      - docs/reference/meta-analysis.md
      - docs/reference/patients.md
      - docs/reference/mechanisms.md
      - docs/reference/data.md
  - Methods:
      - docs/methods/README.md
      - docs/methods/two-risks.md
      - docs/methods/planning.md
      - docs/methods/trials.md
      - docs/methods/incomplete-outcomes.md
      - docs/methods/clusters.md
      - docs/methods/strata.md
      - docs/methods/regression.md
      - docs/methods/doubly-robust.md
      - docs/methods/meta-analysis.md
      - docs/methods/patients.md
  - Measurements:
      - docs/calibration.md
      - docs/speed.md
  - The project:
      - CHANGELOG.md
      - docs/development.md
