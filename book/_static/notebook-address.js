// A notebook is saved with this site's real address, wherever it was built to stand.
document.addEventListener("click", async (event) => {
  const link = event.target.closest("a.btn-download-notebook-button");
  // A page opened from disk may not fetch, and leaves the plain link to the browser.
  if (!link || location.protocol === "file:") return;
  event.preventDefault();

  const notebook = await (await fetch(link.href)).json();
  const built = notebook.metadata.mislib.site;
  const site = (notebook.metadata.mislib.site = new URL("..", link.href).href);
  for (const cell of notebook.cells) {
    cell.source = cell.source.map((line) =>
      line.replaceAll(`](${built}`, `](${site}`).replace(`SITE = "${built}"`, `SITE = "${site}"`),
    );
  }
  const file = new Blob([JSON.stringify(notebook, null, 1)], { type: "application/x-ipynb+json" });
  const save = document.createElement("a");
  Object.assign(save, { href: URL.createObjectURL(file), download: link.href.split("/").pop() });
  save.click();
});
