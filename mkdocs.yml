site_name: jcg
site_description: Conjugate-gradient solvers for JAX
strict: true
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
extra_css: [style.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site loads nothing from the network, and opens straight from the disk.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: teal}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal}
  icon: {logo: material/chart-timeline-variant}
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_unknown_params: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Jobs:
      - jobs/training_loop.md
      - jobs/batches.md
      - jobs/gaussian_process.md
      - jobs/pde.md
      - jobs/implicit_layer.md
      - jobs/constrained_layer.md
      - jobs/hypergradient.md
      - jobs/second_order.md
      - jobs/image.md
      - jobs/flax.md
      - jobs/libraries.md
      - jobs/from_jax_scipy.md
  - Help:
      - troubleshooting.md
      - migrating.md
  - Explanations:
      - solvers.md
      - statuses.md
      - derivatives.md
      - preconditioners.md
      - stencils.md
      - multigrid.md
      - recycling.md
      - many.md
      - gaussian.md
      - constraints.md
      - bounds.md
      - least_squares.md
      - unsymmetric.md
      - nonlinear.md
      - roots.md
      - training.md
      - scaling.md
      - diagnostics.md
  - Reference:
      - api.md
      - benchmarks.md
      - accuracy.md
      - examples.md
      - architecture.md
