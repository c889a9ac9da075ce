# `make docs` builds the manual into build/site. scripts/manual.py adds the menu and some pages.
site_name: dolfinx-tfpe
site_dir: build/site
strict: true
# So that the pages also open from the disk, without a server.
use_directory_urls: false
not_in_nav: source/
hooks: [scripts/manual.py]

validation:
  links: { anchors: warn, unrecognized_links: warn, absolute_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: { primary: blue grey }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options: { warnings: false }
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
