// A tap or Enter opens a figure at its full size, to be panned. Another closes it.
document.addEventListener("DOMContentLoaded", () => {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.className = "enlarged";
  dialog.addEventListener("click", () => dialog.close());

  for (const image of document.querySelectorAll("article .cell_output img")) {
    const enlarge = () => {
      const copy = Object.assign(new Image(), { src: image.src, alt: image.alt });
      const close = Object.assign(document.createElement("button"), { textContent: "Close" });
      dialog.replaceChildren(close, copy);
      dialog.showModal();
    };
    image.tabIndex = 0;
    image.addEventListener("click", enlarge);
    image.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault();
      enlarge();
    });
  }
});
