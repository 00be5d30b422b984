site_name: ppk-torch
use_directory_urls: false
hooks: [docs/site/hooks.py]
extra_css: [docs/site/site.css]
watch: [README.md, CONTRIBUTING.md, ppk_torch]

theme:
  name: material
  font: false  # web fonts would be requests to another host
  features: [content.code.copy, navigation.footer, search.highlight]

# With --strict, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_", "!^(fit|contrasts)_$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - A first analysis:
      - docs/guides/tutorial.md
      - docs/guides/which-study.md
      - docs/guides/analysis.md
      - docs/guides/decisions.md
  - Kinds of study:
      - docs/guides/experiments.md
      - docs/guides/observational.md
      - docs/guides/instruments.md
      - docs/guides/survival.md
      - docs/guides/panels.md
      - docs/guides/outcomes.md
      - docs/guides/clusters.md
      - docs/guides/arms.md
      - docs/guides/doses.md
      - docs/guides/maps.md
      - docs/guides/regression.md
  - A model in use:
      - docs/guides/in-use.md
      - docs/guides/scaling.md
      - docs/guides/other-libraries.md
  - Research code:
      - docs/guides/gpytorch.md
      - docs/guides/botorch.md
  - Help:
      - docs/guides/troubleshooting.md
      - docs/guides/upgrading.md
  - Reference:
      - docs/reference/api.md
      - docs/reference/python.md
      - docs/reference/command-line.md
      - docs/reference/tables.md
      - docs/reference/report.md
      - docs/reference/model-file.md
      - docs/reference/method.md
      - docs/reference/glossary.md
  - Benchmarks:
      - Overview: docs/benchmarks/README.md
      - docs/benchmarks/accuracy.md
      - docs/benchmarks/random-studies.md
      - docs/benchmarks/inference.md
      - docs/benchmarks/decisions.md
      - docs/benchmarks/experiments.md
      - docs/benchmarks/designs.md
      - docs/benchmarks/kinds.md
      - docs/benchmarks/maps.md
      - docs/benchmarks/in-use.md
      - docs/benchmarks/ablation.md
      - docs/benchmarks/performance.md
      - docs/benchmarks/reading.md
      - docs/benchmarks/research.md
      - docs/benchmarks/reproduction.md
      - docs/benchmarks/paper-tables.md
      - Running them: benchmarks/README.md
  - CONTRIBUTING.md
