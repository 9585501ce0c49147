// Sphinx's own weights, but a page whose title holds the whole query comes first.
var Scorer = {
  score: ([page, title, anchor, description, score]) => {
    const query = new URLSearchParams(location.search).get("q").trim().toLowerCase();
    const isPageTitle = !description && !title.includes(" > ");
    const isChapter = !page.includes("/reference/");
    return score + (isPageTitle && title.toLowerCase().includes(query) ? 200 + 50 * isChapter : 0);
  },
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
