// The copy button takes a block's text, hidden parts too. So a function is copied with its imports.
document.addEventListener("DOMContentLoaded", () => {
  for (const imports of document.querySelectorAll(".theory-source .imports")) {
    imports.append("\n\n");
    imports.parentElement.querySelector("pre").prepend(imports);
  }
});
