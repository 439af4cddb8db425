// The installer's last page closes its pop-up, or leaves the page that frames it.
if (window.parent === window) window.close();
else window.top.location.assign("/");
