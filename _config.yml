title: Misreported Treatments
author: The mislib developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [_build, ".*", ".*/**", README.md, data, dist, mislib, tests]

execute:
  execute_notebooks: inline
  run_in_temp: true  # Some chapters write files.
  stderr_output: error
  timeout: -1

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

bibtex_bibfiles: [book/references.bib]

# Give the address here, or in MISLIB_REPOSITORY, to show repository and Binder buttons.
repository:
  url: ""
  branch: main

html:
  home_page_in_navbar: true

sphinx:
  recursive_update: true
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.autosummary
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx_exercise
    - sphinx_proof
  local_extensions:
    api_links: book/_ext
    launch_buttons: book/_ext
    notebook_downloads: book/_ext
    offline_mathjax: book/_ext
    results_index: book/_ext
    shared_options: book/_ext
    theory_source: book/_ext
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    autosummary_generate: false
    bibtex_default_style: plain
    bibtex_reference_style: author_year
    default_role: literal
    html_css_files: [book.css]
    html_js_files: [open-folds.js, scroll-hints.js]
    html_static_path: [book/_static]
    html_theme_options:
      navbar_persistent: []
    myst_dmath_allow_digits: false
    myst_dmath_allow_space: false
    myst_heading_anchors: 3
    napoleon_use_param: false
    napoleon_use_ivar: true
    nb_eval_name_regex: ".*"
    nb_execution_raise_on_error: true
    nb_merge_streams: true
