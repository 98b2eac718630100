site_name: daskhet
site_description: Heteroscedastic regression on Dask and Zarr
site_dir: build/site
use_directory_urls: false  # so that the pages also open as files
exclude_docs: "*.dot"

theme:
  name: material
  font: false  # web fonts would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections]

extra:
  generator: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Fitting:
      - formulas.md
      - effects.md
      - families.md
      - tables.md
      - fitting.md
      - inference.md
      - command-line.md
      - lasso.md
      - Scanning columns: scan.md
      - genotypes.md
      - from-stata-and-r.md
  - Large data:
      - storage.md
      - clusters.md
      - deployment.md
      - performance.md
  - Reference:
      - api.md
      - algorithm.md
      - paper-experiment.md
      - contributing.md

# Under --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - autorefs:
      link_titles: false  # they would show private paths
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false  # the models' base is private
            show_root_heading: true
            show_source: false
