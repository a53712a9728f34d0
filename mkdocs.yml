site_name: gpsample
site_description: Decide where to run an expensive simulator next.
site_dir: build/site
use_directory_urls: false  # so that the site also works when opened as files
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # or the members that a front hands on would be missing
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            members: false  # each page lists those that are public
            filters: ["!^_"]

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - Choose a goal: how-to/choose.md
      - Drive a study from Python: how-to/python.md
      - Find every design that will do: how-to/region.md
      - Calibrate a circuit: how-to/calibrate.md
      - Raise the yield of a filter: how-to/yield.md
      - Design a part that buckles: how-to/buckling.md
      - Improve a formulation: how-to/formulation.md
      - Use catalogue parts: how-to/catalogue-parts.md
      - Pick from a library: how-to/candidates.md
      - Follow a project as it changes: how-to/changes.md
      - Deal with awkward outputs: how-to/outputs.md
      - Run on a cluster: how-to/cluster.md
      - Model a million samples: how-to/many-samples.md
      - Test a criterion: how-to/compare.md
      - Write a strategy: how-to/own-strategy.md
      - Add a goal or a model: how-to/extend.md
      - Combine with BoTorch: how-to/botorch.md
  - Concepts: concepts.md
  - Reference:
      - Studies: studies.md
      - Optimisation: optimisation.md
      - Regions: regions.md
      - Trade-offs: trade-offs.md
      - Approximation: approximation.md
      - Calibration: calibration.md
      - Inputs that scatter: scatter.md
      - Related studies: related.md
      - Curves: curves.md
      - Constraints: constraints.md
      - Models: kriging.md
      - Derivatives: derivatives.md
      - Fidelities: fidelities.md
      - Gradients: gradients.md
      - Simulators: simulators.md
      - Tables: tables.md
      - Reports: reports.md
      - Export: export.md
      - Comparisons: comparing.md
      - Problems: problems.md
      - Criteria: criteria.md
      - Published baselines: baselines.md
      - The engine alone: engine.md
      - Command line: command-line.md
      - File formats: files.md
  - API:
      - Overview: api.md
      - Studies: api/studies.md
      - Inputs and goals: api/questions.md
      - Models: api/models.md
      - Strategies and criteria: api/strategies.md
      - The engine: api/engine.md
      - Comparisons and problems: api/comparisons.md
      - Reports: api/reports.md
      - Extending: api/extending.md
  - Measurements:
      - Other people's problems: outside.md
      - Speed and size: performance.md
      - Sample counts: benchmarks.md
      - The papers' results: papers.md
  - The project:
      - Changelog: changelog.md
      - Architecture: architecture.md
