<payment id="1"><amount currency="EUR">120.00</amount></payment>
