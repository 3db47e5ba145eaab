site_name: Perilune
docs_dir: docs
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/tools/site_hooks.py]
exclude_docs: |
  tools/
not_in_nav: |
  reference/*/*.md
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - concepts.md
      - tutorial.md
      - operations.md
      - running.md
      - examples/index.md
  - Design the orbit:
      - orbits.md
      - baselines.md
      - lunar-orbits.md
      - coverage.md
  - Get there:
      - transfers.md
      - rendezvous.md
      - targeting.md
      - capture.md
      - capture-arrival.md
  - Navigate and stay:
      - navigation.md
      - tracking.md
      - maintenance.md
      - controllers.md
      - rephasing.md
      - debris.md
      - collision-avoidance.md
      - avoidance-cost.md
  - Leave:
      - deployment.md
      - deployment-errors.md
      - descent.md
      - ascent.md
      - descent-survey.md
      - disposal.md
      - disposal-plan.md
  - The whole mission:
      - budget.md
      - budget-phases.md
  - Propagation and files:
      - propagation.md
      - propagation-python.md
      - files.md
      - tables.md
      - file-frames.md
      - file-maneuvers.md
      - exports.md
      - stored-formats.md
  - Reference:
      - reference/commands.md
      - reference/mission-phases.md
      - api.md
      - reference/functions.md
      - reference/classes.md
      - conventions.md
      - performance.md
      - architecture.md
  - Validation:
      - validation.md
      - validation/avoidance.md
      - validation/maintenance.md
      - validation/avoidance-checks.md
      - validation/deployment.md
      - validation/deployment-checks.md
      - validation/disposal.md
      - validation/disposal-checks.md
      - validation/descent.md
      - validation/descent-checks.md
      - validation/capture.md
      - validation/capture-checks.md
      - validation/lunar-orbits.md
