<payment id="2"><amount currency="EUR">25000.00</amount></payment>
