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

# The branch `notebooks` of this repository is what Colab and Binder open. On GitHub Pages
# the address below implies it. Elsewhere, give it here or in MISLIB_REPOSITORY.
repository:
  url: ""
  branch: main

html:
  home_page_in_navbar: true
  # The site's address. Give it here, or in MISLIB_SITE.
  baseurl: ""

latex:
  latex_engine: xelatex
  use_jupyterbook_latex: false  # It drops folded outputs, and renumbers the chapters.
  latex_documents:
    targetname: misreported-treatments.tex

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
    address: book/_ext
    api_links: book/_ext
    fold_names: book/_ext
    launch_buttons: book/_ext
    notebook_downloads: book/_ext
    offline_mathjax: book/_ext
    pdf_book: book/_ext
    pdf_link: book/_ext
    results_index: book/_ext
    shared_options: book/_ext
    table_headings: book/_ext
    theory_source: book/_ext
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    autosummary_generate: false
    bibtex_default_style: alpha
    bibtex_reference_style: author_year
    copybutton_prompt_is_regexp: true
    copybutton_prompt_text: '>>> |\.\.\. |\.\.\.$'
    # Only code that runs as it stands: no output, and no module's source.
    copybutton_selector: 'div[class*="highlight-"]:not(.output, .no-copy, .highlight-text) > div.highlight > pre'
    default_role: literal
    html_css_files: [book.css, print.css]
    html_js_files:
      - copy-imports.js
      - enlarge-figures.js
      - notebook-address.js
      - open-folds.js
      - print.js
      - scroll-hints.js
      - search-snippets.js
    html_search_scorer: book/_ext/search-scorer.js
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
    nb_mime_priority_overrides: [[latex, text/html, 45]]
