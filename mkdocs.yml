site_name: tensorsg
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/pages.py]
watch: [README.md, notebooks, recipes, tensorsg]
extra_css: [docs/site/style.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub gives.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/reference.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: public
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

# Paths are from the top of the repository. A page that is not here fails the build.
nav:
  - Home: README.md
  - Manual:
      - docs/install.md
      - Structures:
          - Overview: docs/structures.md
          - docs/structures/bispan.md
          - docs/structures/linear.md
          - docs/structures/forest.md
          - docs/structures/dependency.md
      - docs/semirings.md
      - docs/pictures.md
      - docs/aligner.md
      - docs/using-links.md
      - docs/translation.md
      - docs/cli.md
      - docs/formats.md
      - docs/other-formats.md
      - docs/limits.md
      - docs/gpu.md
      - docs/scaling.md
      - docs/benchmarks.md
      - docs/coming-from.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/tour.ipynb
      - notebooks/aligning.ipynb
      - notebooks/encoder.ipynb
      - notebooks/neural_itg.ipynb
      - notebooks/listed_bispans.ipynb
      - notebooks/nonterminals.ipynb
      - notebooks/own_semiring.ipynb
      - notebooks/induction.ipynb
      - notebooks/lattice_parsing.ipynb
      - notebooks/torch_compile.ipynb
  - Recipes:
      - aligner: recipes/aligner/README.md
      - neural_itg: recipes/neural_itg/README.md
      - neural_grammar: recipes/neural_grammar/README.md
      - hiero: recipes/hiero/README.md
      - em_scfg: recipes/em_scfg/README.md
      - bootstrap: recipes/bootstrap/README.md
      - udsgi: recipes/udsgi/README.md
      - phrase: recipes/phrase/README.md
      - qpdg: recipes/qpdg/README.md
      - dmv: recipes/dmv/README.md
      - claims: recipes/claims/README.md
      - sccm: recipes/sccm/README.md
  - Reference:
      - docs/reference/README.md
      - docs/reference/structure.md
      - docs/reference/synchronous.md
      - docs/reference/graphs.md
      - docs/reference/semirings.md
      - docs/reference/plot.md
      - docs/reference/aligner.md
      - docs/reference/data.md
      - docs/reference/grammar.md
      - docs/reference/decoding.md
      - docs/reference/models.md
      - docs/reference/training.md
      - docs/reference/commands.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - docs/kernels.md
      - docs/bibliography.md
