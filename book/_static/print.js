// On paper every proof and output is open, and the solutions follow on a page of their own.
{
  const undo = [];

  window.addEventListener("beforeprint", () => {
    const root = document.documentElement;
    const theme = root.dataset.theme;
    root.dataset.theme = "light";
    undo.push(() => (root.dataset.theme = theme));

    // Code that the reader left folded stays out: see print.css.
    for (const fold of document.querySelectorAll("article details:not([open])")) {
      fold.open = true;
      fold.classList.add("opened-to-print");
      undo.push(() => {
        fold.open = false;
        fold.classList.remove("opened-to-print");
      });
    }

    const solutions = document.querySelectorAll("article div.solution");
    if (!solutions.length) return;
    const end = document.querySelector("article").appendChild(document.createElement("section"));
    end.className = "printed-solutions";
    end.innerHTML = "<h2>Solutions</h2>";
    undo.push(() => end.remove());
    for (const solution of solutions) {
      const place = document.createComment("solution");
      solution.before(place);
      end.append(solution);
      undo.push(() => place.replaceWith(solution));
    }
  });

  window.addEventListener("afterprint", () => {
    while (undo.length) undo.pop()();
  });
}
