site_name: torsionmix
site_description: Dihedral angles of proteins and nucleic acids
strict: true
use_directory_urls: false # The built pages can be opened as files, too.
hooks: [scripts/manual_hooks.py]
watch: [README.md, data/README.md, torsionmix]

nav:
  - Home: README.md
  - Tutorials:
      - tutorials/cluster.md
      - tutorials/rna.md
      - tutorials/trajectory.md
      - tutorials/validate.md
      - tutorials/decoys.md
  - Guides:
      - command-line.md
      - python.md
      - angles.md
      - tables.md
      - mixtures.md
      - basins.md
      - states.md
      - conformation-models.md
      - building.md
      - decoys.md
      - completion.md
      - plots.md
      - scale.md
  - Reference:
      - reference/python.md
      - reference/plot.md
      - reference/commands.md
      - File formats: formats.md
      - data/README.md
  - Methods:
      - mathematics.md
      - Basins: methods/basins.md
      - States and comparisons: methods/states.md
      - Conformation models: methods/conformation-models.md
      - Decoys: methods/decoys.md
      - Completion: methods/completion.md
  - Benchmarks:
      - Overview: benchmarks/README.md
      - Fitting: benchmarks/fitting.md
      - The torus benchmark: benchmarks/torus.md
      - The distribution: benchmarks/distribution.md
      - Basins: benchmarks/basins.md
      - States and comparisons: benchmarks/states.md
      - Scale: benchmarks/scale.md
      - Reading and tables: benchmarks/reading.md
      - Building: benchmarks/building.md
      - Conformation models: benchmarks/conformation-models.md
      - Decoys: benchmarks/decoys.md
      - Side chains: benchmarks/side-chains.md
      - Loops: benchmarks/loops.md
      - Completion: benchmarks/completion.md
      - benchmarks/published-work.md
  - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme's own fonts would come from another host.
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as GitHub makes them, so that a link works there and here.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      # Dots part words too, so that `read_angles` finds `tm.read_angles(`.
      separator: '[\s\-,:;=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # tests/test_public_names.py checks the docstrings.
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [scripts/manual_hooks.py:TypesAsWritten]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
