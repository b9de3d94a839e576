<rss version="2.0"><channel><title>Wire</title>
<item><guid>wire-1</guid><link>https://news.example/wind</link><title>Wind farm opens</title><description>&lt;p&gt;The &lt;b&gt;wind farm&lt;/b&gt; off Rügen is running.&lt;/p&gt;</description></item>
<item><guid>wire-2</guid><link>https://news.example/shares</link><title>Turbine makers fall</title><description>The stock market is down.</description></item>
</channel></rss>
