// A link into something folded opens the fold, marks its place, and scrolls there.
const reveal = () => {
  const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  if (!target?.closest("article")) return;
  // Where several links lead to one cell, all but one land on a mark just inside it.
  target.closest("div.cell")?.querySelectorAll("details").forEach((fold) => (fold.open = true));
  for (let box = target; box; box = box.parentElement) {
    if (box.matches("details")) box.open = true;
    if (box.matches(".toggle-hidden")) box.querySelector(".admonition-title")?.click();
  }
  document.querySelector(".linked")?.classList.remove("linked");
  // A bare anchor stands for the block that it lies in, or else for the one after it.
  const isBare = target.matches("span:empty");
  const block = isBare ? (target.closest("div.cell, p") ?? target.nextElementSibling) : target;
  if (!block?.matches("section, h1, h2, h3")) block?.classList.add("linked");
  target.scrollIntoView();
};

window.addEventListener("hashchange", reveal);
window.addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  reveal();
});
