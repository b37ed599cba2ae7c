// Shows each envelope as a notification. The browser has decrypted it already.

self.addEventListener("push", (event) => {
  const { id, topic, subject, data, attributes } = event.data.json();
  event.waitUntil(
    self.registration.showNotification(subject ?? topic, {
      body: typeof data === "string" ? data : JSON.stringify(data),
      // Delivery is at least once: a repeat replaces the first instead of showing twice.
      tag: id,
      data: attributes?.url,
    }),
  );
});

self.addEventListener("notificationclick", (event) => {
  event.notification.close();
  const url = event.notification.data;
  if (/^https?:\/\//.test(url)) event.waitUntil(self.clients.openWindow(url));
});
