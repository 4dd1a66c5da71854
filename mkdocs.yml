# `make docs` builds the manual into site/. The site loads nothing from the network. Its search needs `mkdocs serve`.
site_name: rtkin
strict: true
use_directory_urls: false  # so that the pages open from a folder, without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorials/drive.md
      - tutorials/test.md
      - tutorials/size.md
      - troubleshooting.md
      - glossary.md
  - Control:
      - gimbal.md
      - limits.md
      - safety.md
      - testing.md
      - simulator.md
  - Pointing:
      - pointing.md
      - steering.md
      - stabilising.md
      - scans.md
      - zenith.md
      - calibration.md
  - Serving:
      - serve.md
      - page.md
      - http-api.md
      - mavlink.md
      - rotctld.md
      - ros.md
  - Design:
      - machines.md
      - joints.md
      - import.md
      - linkages.md
      - spatial.md
      - rssr.md
      - rcrs.md
      - synthesis.md
      - synthesis-functions.md
      - synthesis-paths.md
      - constraints.md
      - export.md
  - Sizing:
      - sizing.md
      - sizing-figures.md
      - catalogues.md
      - optimising.md
      - forces.md
      - torques.md
      - identification.md
      - identification-accuracy.md
      - reports.md
  - Hardware:
      - hardware.md
      - homing.md
      - ports.md
      - drives.md
      - tuning.md
      - compensation.md
      - pan-tilt.md
      - arduino.md
      - firmware.md
  - Reference:
      - api.md
      - rig-file.md
      - files.md
      - motion.md
      - protocol.md
      - performance.md
  # docs/site_hooks.py adds the section "API" here: one page for each module that api.md lists.
  - Development:
      - architecture.md
      - extending.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette:
    primary: blue grey

extra_css: [site.css]

markdown_extensions:
  - tables
  - sane_lists
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the same anchors as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}  # allows "a, b: text"
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_labels: false
