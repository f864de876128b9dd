site_name: jaxis
site_description: Monte Carlo option pricing under jumps, in JAX, that tunes its own importance sampling
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/site/hooks.py]
watch: [jaxis, notebooks, CHANGELOG.md, CONTRIBUTING.md]

theme:
  name: material
  custom_dir: tools/site/theme
  font: false  # the reader's own fonts, so that nothing is fetched
  icon: {logo: material/chart-bell-curve}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, navigation.top, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Light}
extra_css: [assets/jaxis.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

plugins:
  - search: {separator: '[\s.,:=()\[\]"]+'}
  - offline

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

# The hooks add the notebooks.
nav:
  - Start here:
      - Overview: index.md
      - first-price.md
      - estimates.md
      - status.md
  - How to:
      - Markets:
          - market.md
          - calibration.md
          - fourier.md
      - Trades:
          - books.md
          - autocallable.md
          - trades.md
          - early-exercise.md
          - continuous.md
      - Risk:
          - derivatives.md
          - tail-risk.md
      - Your own code:
          - own-payoff.md
          - own-model.md
          - own-noise.md
          - networks.md
      - JAX and hardware:
          - transformations.md
          - scaling.md
  - How it works:
      - method.md
      - auto.md
      - error-bars.md
      - derivative-methods.md
      - time-steps.md
      - performance.md
      - architecture.md
  - Reference:
      - api.md
      - greeks.md
      - models.md
      - heston.md
      - levy.md
      - volatility.md
      - limits.md
      - glossary.md
      - quantlib.md
      - changelog.md
      - contributing.md
