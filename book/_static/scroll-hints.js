// Mark each formula, table or output that is wider than its box, and let the keyboard scroll it.
window.addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;

  const mark = (box) => {
    // A table or an output may be tall, so its hint stands above it.
    const formula = box.closest(".math");
    const anchor = formula ?? box.closest(".output") ?? box;
    const next = formula ? anchor.nextElementSibling : anchor.previousElementSibling;
    const isMarked = next?.matches(".scroll-hint");
    // An italic letter may overhang its box, so measure a formula by its drawing.
    const drawing = formula && box.querySelector("svg");
    const width = drawing ? drawing.getBoundingClientRect().width : box.scrollWidth;
    const overflows = width > box.clientWidth + 1;
    if (overflows && !isMarked) {
      const hint = '<span class="scroll-hint" aria-hidden="true">scroll for more →</span>';
      anchor.insertAdjacentHTML(formula ? "afterend" : "beforebegin", hint);
      box.tabIndex = 0;
    } else if (isMarked && !overflows) {
      next.remove();
    }
  };

  // A box changes size when its drop-down opens, or the phone turns.
  const observer = new ResizeObserver((changes) =>
    requestAnimationFrame(() => changes.forEach((change) => mark(change.target))),
  );
  const boxes = [
    "div.math > mjx-container",
    "span.math",
    ".pst-scrollable-table-container",
    ".output.text_html",
    ".output .scores",
    ".output pre",
  ];
  document.querySelectorAll(`article :is(${boxes})`).forEach((box) => observer.observe(box));
});
