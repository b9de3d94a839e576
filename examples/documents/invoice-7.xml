<?xml version="1.0" encoding="UTF-8"?>
<invoice id="7">
  <issued>2026-02-02</issued>
  <due>2026-03-04</due>
  <line sku="CAB-80"><amount>1180.10</amount></line>
  <line sku="LMP-12"><amount>96.20</amount></line>
  <total>1276.30</total>
  <paid>false</paid>
</invoice>
