<rss version="2.0"><channel><title>Daily</title>
<item><guid>daily-7</guid><link>https://news.example/wind</link><title>WIND FARM OPENS</title><description>The same story, in another feed.</description></item>
<item><guid>daily-8</guid><link>https://news.example/toyota</link><title>トヨタが新型車を発表</title><description>東京で。</description></item>
</channel></rss>
